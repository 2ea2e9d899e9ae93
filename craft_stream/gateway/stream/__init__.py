"""Websocket subscriptions and requests."""
