"""The only modules that know one array library from another."""
