"""What changes on known dates: calendars, their revisions and deadlines, each read into a schedule."""
