"""The classes and functions with which users write games."""
