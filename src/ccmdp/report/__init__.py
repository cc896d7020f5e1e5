"""Answers for people: terminal summaries, live progress, figures and the HTML report."""
