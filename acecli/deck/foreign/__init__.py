"""What the converters of other programs' inputs share."""
