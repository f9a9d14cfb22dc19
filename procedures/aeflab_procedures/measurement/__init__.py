"""Measurements that several procedures share."""
