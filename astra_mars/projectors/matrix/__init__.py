"""ASTRA's matrix, stored for a few views and replayed for all."""
