"""Arrays, errors, limits, threads, tables and linear algebra."""
