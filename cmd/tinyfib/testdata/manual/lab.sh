# shellcheck shell=bash
# The smallest fat tree has the same names.
tinyfib() { command tinyfib "${@/fattree:k=4/fattree:k=2}"; }
