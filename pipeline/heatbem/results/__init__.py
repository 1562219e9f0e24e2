"""What a store holds, finished or not. Looking at it never writes to it."""
