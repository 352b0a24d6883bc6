"""Finding, checking and pooling a backbone's layers."""
