"""The methods that AdaZeta is compared with."""
