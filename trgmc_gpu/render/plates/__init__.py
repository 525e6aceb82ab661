"""Background plates, and the pictures that lay frames over them or compare frames with them."""
