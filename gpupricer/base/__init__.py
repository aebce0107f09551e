"""Arrays, checks, declared fields and tables of columns. Everything else stands on these."""
