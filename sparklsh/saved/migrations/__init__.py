"""Each earlier format is turned into the next one here."""
