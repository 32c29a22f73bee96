"""From a Slave's bytes to three tables. It opens nothing and starts no thread."""
