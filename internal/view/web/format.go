package web

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"golang.org/x/text/language"
	"golang.org/x/text/message"

	"github.com/tinyfib/tinyfib/internal/base/wording"
)

var english = message.NewPrinter(language.English)

// whole groups the digits.
func whole[T int | uint32 | uint64](n T) string { return english.Sprintf("%d", n) }

// counted returns "1 switch" or "2,880 switches".
func counted(n int, noun string) string { return whole(n) + " " + wording.Plural(n, noun) }

// scaled returns three digits of a number, and the prefix that goes with them.
func scaled(x float64) (digits, prefix string) {
	const prefixes = "kMGTP"
	for i := 0; x >= 999.5 && i < len(prefixes); i++ {
		x, prefix = x/1000, prefixes[i:i+1]
	}
	return strconv.FormatFloat(x, 'g', 3, 64), prefix
}

// amount is for a load in the demands' own unit.
func amount(x float64) string {
	if x >= 100 && x < 1e6 {
		return whole(int(math.Round(x)))
	}
	digits, prefix := scaled(x)
	return strings.TrimSpace(digits + " " + prefix)
}

// estimate keeps two digits.
func estimate(x float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'g', 2, 64), 64) // what is written can be read
	return "≈ " + amount(rounded)
}

func bitRate(x float64) string {
	digits, prefix := scaled(math.Round(x))
	return digits + " " + prefix + "bit/s"
}

func percent(share float64) string {
	if share > 0 && share < 0.095 {
		return fmt.Sprintf("%.1f%%", 100*share)
	}
	return fmt.Sprintf("%.0f%%", 100*share)
}

// unit is a length on the drawing.
type unit float64

func (u unit) String() string { return strconv.FormatFloat(math.Round(10*float64(u))/10, 'f', -1, 64) }
