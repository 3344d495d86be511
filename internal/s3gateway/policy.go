package s3gateway

import (
	"encoding/base64"
	"encoding/json"
	"math"
	"net/http"
	"slices"
	"strings"
	"time"
)

var errPolicy = bad("InvalidPolicyDocument", "The policy must be JSON in base64, with an expiration and conditions.")

// freeFields need no condition in a policy. All others do.
var freeFields = []string{"Awsaccesskeyid", "Policy", "Signature", "X-Amz-Signature"}

type sizeRange struct{ least, most int64 }

// checkPolicy tests a form against its policy, and returns the sizes that its file may have.
func checkPolicy(fields http.Header) (sizes sizeRange, _ error) {
	var policy map[string]json.RawMessage // a struct would ignore the case of the names
	var expires time.Time
	var conditions []json.RawMessage
	text, err := base64.StdEncoding.DecodeString(fields.Get("Policy"))
	if err != nil || json.Unmarshal(text, &policy) != nil || json.Unmarshal(policy["expiration"], &expires) != nil ||
		json.Unmarshal(policy["conditions"], &conditions) != nil {
		return sizes, errPolicy
	}
	if time.Now().After(expires) {
		return sizes, denied("The policy has expired.")
	}
	covered := slices.Clone(freeFields)
	sizes.most = math.MaxInt64
	for _, condition := range conditions {
		tests, err := parseCondition(condition, &sizes)
		if err != nil {
			return sizes, err
		}
		for _, test := range tests {
			got := fields.Get(test.field)
			if got != test.value && (!test.isPrefix || !strings.HasPrefix(got, test.value)) {
				return sizes, denied("The policy does not allow that value of " + test.field + ".")
			}
			covered = append(covered, http.CanonicalHeaderKey(test.field))
		}
	}
	for name := range fields {
		if !slices.Contains(covered, name) && !strings.HasPrefix(name, "X-Ignore-") &&
			!strings.HasPrefix(name, checksumPrefix) {
			return sizes, denied("The policy has no condition for " + strings.ToLower(name) + ".")
		}
	}
	return sizes, nil
}

type fieldTest struct {
	field, value string
	isPrefix     bool
}

// parseCondition narrows the sizes if it is about those.
func parseCondition(text []byte, sizes *sizeRange) (tests []fieldTest, _ error) {
	var exact map[string]string
	if json.Unmarshal(text, &exact) == nil && len(exact) > 0 {
		for field, value := range exact {
			tests = append(tests, fieldTest{field, value, false})
		}
		return tests, nil
	}
	var parts []json.RawMessage
	var kind, field, value string
	if json.Unmarshal(text, &parts) != nil || len(parts) != 3 || json.Unmarshal(parts[0], &kind) != nil {
		return nil, errPolicy
	}
	if kind = strings.ToLower(kind); kind == "content-length-range" {
		var bounds [2]json.Number
		_, _ = json.Unmarshal(parts[1], &bounds[0]), json.Unmarshal(parts[2], &bounds[1]) // Int64 then fails
		least, badLeast := bounds[0].Int64()
		most, badMost := bounds[1].Int64()
		if badLeast != nil || badMost != nil || least < 0 || most < least {
			return nil, errPolicy
		}
		*sizes = sizeRange{max(sizes.least, least), min(sizes.most, most)}
		return nil, nil
	}
	if kind != "eq" && kind != "starts-with" || json.Unmarshal(parts[1], &field) != nil ||
		json.Unmarshal(parts[2], &value) != nil || !strings.HasPrefix(field, "$") {
		return nil, errPolicy
	}
	return []fieldTest{{field[1:], value, kind == "starts-with"}}, nil
}
