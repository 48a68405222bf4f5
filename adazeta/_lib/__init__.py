"""Holds the shared libraries that setup.py builds from csrc/."""
