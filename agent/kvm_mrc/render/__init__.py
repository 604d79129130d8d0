"""Results as text, tables and images. Nothing here parses a command line."""
