package bench

// WildcardCase is a network from the tables of the MINNIE paper, with the figures that it gives.
type WildcardCase struct {
	// Table is the number of the paper's table.
	Table     int    `json:"table"`
	Source    string `json:"source"`
	TableSize int    `json:"table_size"`
	// PaperMax and PaperMean are rules on a switch, and 0 where the paper gives none.
	PaperMax  int `json:"paper_max_rules,omitempty"`
	PaperMean int `json:"paper_mean_rules,omitempty"`
	// Quick marks the cases that take a few seconds together.
	Quick bool `json:"-"`
}

// WildcardCases lists the rows of the paper's Tables 2 and 3. Traffic between racks is that of one
// host in each. The BCubes of Table 3 get no more room than the paper's result.
func WildcardCases() []WildcardCase {
	const small, large = 1000, 144_000
	return []WildcardCase{
		{2, "fattree:k=4,hosts=128", small, 999, 446, false},
		{2, "fattree:k=8,hosts=32", small, 999, 323, false},
		{2, "fattree:k=16", small, 999, 303, false},
		{2, "vl2:da=16,di=16,t=14", small, 1000, 673, true},
		{2, "vl2:da=8,di=8,t=64", small, 1000, 799, false},
		{2, "vl2:da=16,di=16,t=16", small, 1000, 648, false},
		{2, "dcell:n=32,l=1", small, 1000, 113, false},
		{2, "dcell:n=5,l=2", small, 994, 642, false},
		{2, "bcube:n=32,l=1", small, 999, 329, false},
		{2, "bcube:n=10,l=2", small, 998, 653, false},
		{2, "bcube:n=6,l=3", small, 991, 831, false},

		{3, "bcube:n=4,l=2", 56, 56, 0, true},
		{3, "bcube:n=8,l=2", 443, 443, 0, true},
		{3, "fattree:k=8,hosts=1", large, 27, 0, true},
		{3, "fattree:k=16,hosts=1", large, 116, 0, true},
		{3, "fattree:k=32,hosts=1", large, 482, 0, false},
		{3, "fattree:k=64,hosts=1", large, 1925, 0, false},
		{3, "vl2:da=20,di=8,t=1", large, 135, 0, true},
		{3, "vl2:da=40,di=16,t=1", large, 1252, 0, true},
		{3, "vl2:da=80,di=64,t=1", large, 22_957, 0, false},
		{3, "fattree:k=8", large, 272, 0, true},
		{3, "fattree:k=16", large, 6351, 0, false},
		{3, "fattree:k=32", large, 113_040, 0, false},
		{3, "vl2:da=20,di=8,t=40", large, 138_354, 0, false},
	}
}
