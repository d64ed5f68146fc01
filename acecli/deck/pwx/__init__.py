"""Inputs of Quantum ESPRESSO's pw.x, turned into decks."""

from acecli.deck.pwx.convert import convert

__all__ = ["convert"]
