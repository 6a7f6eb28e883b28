"""Replication of the journal between several hosts, through PostgreSQL."""
