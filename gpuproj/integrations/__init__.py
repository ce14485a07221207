"""Other libraries' models and arrays. Each adapter is imported only when it is used, and needs only its own extra."""
