"""The manual's tables of results, from the studies that measure them to the pages."""
