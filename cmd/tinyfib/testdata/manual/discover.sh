# shellcheck shell=bash
tinyfib lab up leafspine:spines=1,leaves=1,hosts=2
verify() { says "$(tinyfib export)" cat fabric.yaml; }
