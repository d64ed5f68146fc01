"""Exact exchange. Callers ask `exchange.Exchange` for an `Accuracy`; grids, precision and pairs are chosen in here."""
