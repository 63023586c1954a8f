// Package api is the planner's API, generated from tinyfib.proto.
package api

//go:generate ./generate.sh
