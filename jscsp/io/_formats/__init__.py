"""One reader for each format. Each imports its library, so it is imported only when needed."""
