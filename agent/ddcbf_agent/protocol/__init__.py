"""What a radio and an agent say to each other, and how they find each other."""
