package ruleshape

import (
	"math"
	"math/big"
	"strconv"
	"strings"

	"github.com/tinyfib/tinyfib/cmd/tinyfib/internal/rulefile/flowdump"
	"github.com/tinyfib/tinyfib/internal/base/lazy"
)

// longestValue is the text of the widest tunnel option, 124 bytes, with room to spare.
const longestValue = 300

// value is what a flow asks of a field, as far as its shape depends on that.
type value struct {
	// number is nil for a word, a range or a wildcard, and mask is nil where all bits count.
	number, mask *big.Int
	// width is that of an address, or else enough whole words for the number and the mask.
	width            int
	isIPv6           bool
	wildcard, ranged bool
}

// portRange has ClassBench-ng's two dots, and the other usual marks.
var portRange = lazy.Regexp(`^(\d{1,5})(?:\.\.|[-:])(\d{1,5})$`)

func parseValue(text string) value {
	v := value{width: 32, wildcard: text == "*"}
	numberText, maskText, masked := strings.Cut(text, "/")
	number, width := parseNumber(numberText)
	if number == nil {
		if ends := portRange().FindStringSubmatch(text); ends != nil {
			low, _ := strconv.Atoi(ends[1])
			high, _ := strconv.Atoi(ends[2])
			v.wildcard, v.ranged = low == 0 && high == math.MaxUint16, low < high && high-low < math.MaxUint16
			if low == high {
				v.number = big.NewInt(int64(low))
			}
		}
		return v
	}
	length := number.BitLen()
	if masked {
		// A prefix length passes for a mask here: all that matters of either is whether it is 0.
		v.mask, _ = parseNumber(maskText)
		if v.mask == nil {
			return v
		}
		v.wildcard = v.mask.Sign() == 0
		length = max(length, v.mask.BitLen())
	}
	v.number, v.isIPv6 = number, width == 128
	v.width = width
	if width == 0 {
		v.width = max(32, (length+31)/32*32)
	}
	return v
}

// parseNumber reads an address, with its width, or a number, with width 0. It returns nil for other text.
func parseNumber(text string) (number *big.Int, width int) {
	if len(text) > longestValue {
		return nil, 0
	}
	if !strings.ContainsAny(text, ".:") {
		if n, ok := new(big.Int).SetString(text, 0); ok && n.Sign() >= 0 {
			return n, 0
		}
		return nil, 0
	}
	raw := flowdump.Address(text)
	if raw == nil {
		return nil, 0
	}
	return new(big.Int).SetBytes(raw), 8 * len(raw)
}

// touches reports whether the mask has any of some bits.
func (v value) touches(offset, width int) bool {
	for bit := offset; v.mask != nil && bit < offset+width; bit++ {
		if v.mask.Bit(bit) != 0 {
			return true
		}
	}
	return v.mask == nil
}

// exact returns the one number that the value accepts for a narrow field, or 0.
func (v value) exact(width int) uint64 {
	if v.number == nil || v.mask != nil && v.mask.Uint64() != 1<<width-1 {
		return 0
	}
	return v.number.Uint64()
}
