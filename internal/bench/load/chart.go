package load

import (
	"bytes"
	"fmt"
	"html"

	"github.com/dustin/go-humanize"
)

const chartStyle = `text{font:14px system-ui,sans-serif;fill:#1f2328}.title{font-weight:600}` +
	`.page{fill:#fff}.ours{fill:#0969da}.peer{fill:#8c959f}` +
	`@media(prefers-color-scheme:dark){text{fill:#e6edf3}.page{fill:#0d1117}` +
	`.ours{fill:#4493f8}.peer{fill:#6e7681}}`

// Chart draws the write and read rates of each system as an SVG bar chart.
func Chart(caption string, cfg Config, systems []System) []byte {
	const width, margin, labelWidth, barWidth, row = 760, 16, 190, 460, 24
	firstRead := "First random read"
	if cfg.Cold {
		firstRead = "Random read, caches cold"
	}
	var body bytes.Buffer
	y := margin
	text := func(x int, class, content string) {
		fmt.Fprintf(&body, `<text x="%d" y="%d" class="%s">%s</text>`+"\n", x, y+14, class, html.EscapeString(content))
	}
	text(margin, "", caption)
	for i, title := range []string{"Durable write", firstRead, "Random read, caches warm"} {
		y += row + margin/2
		text(margin, "title", title)
		var most float64
		for _, s := range systems {
			most = max(most, s.Phases()[i].FilesPerSecond)
		}
		for _, s := range systems {
			y += row
			rate, class := s.Phases()[i].FilesPerSecond, "peer"
			if _, ours := s.Target.(cluster); ours {
				class = "ours"
			}
			length := max(int(barWidth*rate/most), 1)
			text(margin, "", s.Name)
			fmt.Fprintf(&body, `<rect x="%d" y="%d" width="%d" height="18" class="%s"/>`+"\n",
				labelWidth, y, length, class)
			text(labelWidth+length+margin/2, "", humanize.Comma(int64(rate)))
		}
	}
	return fmt.Appendf(nil, `<svg xmlns="http://www.w3.org/2000/svg" `+
		`width="%[1]d" height="%[2]d" viewBox="0 0 %[1]d %[2]d" role="img">
<title>%[3]s</title>
<style>%[4]s</style>
<rect width="100%%" height="100%%" class="page"/>
%[5]s</svg>
`, width, y+row+margin, html.EscapeString(caption), chartStyle, &body)
}
