"""The first sampling stage on huge pages: which regions the split ones stand for."""
