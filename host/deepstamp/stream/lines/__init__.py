"""Fine time: from the delay lines' codes and histograms to instants.

docs/how-it-works/fine-time.md has the method.
"""
