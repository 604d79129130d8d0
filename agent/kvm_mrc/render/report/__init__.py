"""One self-contained HTML page of advice, for a host or a fleet."""
