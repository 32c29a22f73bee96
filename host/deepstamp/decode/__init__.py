"""From a stream's tables, the clock's tick map and the site's delays to timed events."""
