"""The Common Interface File of Great Britain's railways, from Network Rail or the RDG.

The record layouts are those of Network Rail's "CIF End User Specification" and of RSPS5046.
"""
