"""Adapters in the formats that other tools serve. A format is a file here."""
