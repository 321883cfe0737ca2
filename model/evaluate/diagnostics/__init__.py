"""The numbers behind a report. Each module gives one section as plain dicts and lists, and draws nothing."""
