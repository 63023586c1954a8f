# shellcheck shell=bash
tinyfib lab up examples/two-tenants.yaml
