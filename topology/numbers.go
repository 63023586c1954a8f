package topology

import (
	"math"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/fabric"
	"github.com/tinyfib/tinyfib/internal/base/lazy"
	"github.com/tinyfib/tinyfib/internal/base/userfile"
)

// parseAmount accepts what a capacity or a load may be.
func parseAmount(text string) (float64, bool) {
	x, ok := userfile.ParseNumber(text)
	return x, ok && x >= 0
}

// readAmount is parseAmount with an error.
func readAmount(file *userfile.File, line int, what, text string) (float64, error) {
	x, ok := parseAmount(text)
	if !ok {
		return 0, file.Errorf(line, "the %s is %.40q: give a number, 0 or more", what, text)
	}
	return x, nil
}

// parsePosition returns nil unless both are numbers that name a place on Earth.
func parsePosition(latitude, longitude string) *fabric.Position {
	lat, latOK := userfile.ParseNumber(latitude)
	lon, lonOK := userfile.ParseNumber(longitude)
	if !latOK || !lonOK || math.Abs(lat) > 90 || math.Abs(lon) > 180 {
		return nil
	}
	return &fabric.Position{Latitude: lat, Longitude: lon}
}

// formatNumber returns the shortest text that reads back as x, with an exponent only at extremes.
func formatNumber(x float64) string {
	if size := math.Abs(x); size != 0 && (size < 1e-6 || size >= 1e15) {
		return strconv.FormatFloat(x, 'g', -1, 64)
	}
	return strconv.FormatFloat(x, 'f', -1, 64)
}

var speedShape = lazy.Regexp(`^([\d.]+) ?([kKMGT]?)(?:bps|b/s|bit/s|bit|bE|E)?$`)

// parseCapacity also accepts what other tools write: a speed with a unit, which it returns in
// bit/s, and the ways of saying that there is no limit or no value, which it returns as 0.
func parseCapacity(text string) (float64, bool) {
	if x, ok := parseAmount(text); ok {
		return x, true
	}
	switch strings.ToLower(strings.TrimPrefix(text, "+")) {
	case "inf", "infinity", "nan", "none":
		return 0, true
	}
	match := speedShape().FindStringSubmatch(text)
	if match == nil {
		return 0, false
	}
	exponent := map[string]string{"K": "e3", "M": "e6", "G": "e9", "T": "e12"}[strings.ToUpper(match[2])]
	return parseAmount(match[1] + exponent)
}
