"""What users look at: tables, pictures and exported fields."""
