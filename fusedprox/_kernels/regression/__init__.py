"""Area regression."""
