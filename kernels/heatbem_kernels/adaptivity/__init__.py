"""Estimating the error, following it to where the accuracy is asked, and choosing the cuts that lower it."""
