"""Day counts and calendars, and the timeline that cuts a trade's life into periods."""
