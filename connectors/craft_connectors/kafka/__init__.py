"""Ticks from a Kafka topic."""
