"""Patrol plans: which places get visits, who goes when, and what a trial of them shows."""
