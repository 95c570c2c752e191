"""Tracking a geometry's boundary as its constants change."""
