"""Sales tables in, scenarios out."""
