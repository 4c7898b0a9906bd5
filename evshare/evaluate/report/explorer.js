// Draws the timeline from the packed blocks of the page. Users' names go into the menus as text, and to Plotly escaped.
(async () => {
  const unpack = (block) => {
    const bytes = Uint8Array.from(atob(block.textContent), (letter) => letter.charCodeAt(0));
    return new Response(new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"))).text();
  };
  const [library, indexBlock, ...episodeBlocks] = document.querySelectorAll("script[type='text/plain']");
  document.head.append(Object.assign(document.createElement("script"), { text: await unpack(library) }));
  const index = JSON.parse(await unpack(indexBlock));
  const plot = document.getElementById("timeline");
  const menus = {};
  const choices = { policy: index.policies, episode: index.episodes, station: index.stations.map((s) => s.name) };
  for (const [key, names] of Object.entries(choices)) {
    menus[key] = document.getElementById(`timeline-${key}`);
    menus[key].append(...names.map((name) => new Option(name)));
    menus[key].onchange = draw;
  }
  menus.policy.selectedIndex = Number(plot.dataset.policy);

  async function draw() {
    const episode = JSON.parse(await unpack(episodeBlocks[menus.episode.selectedIndex]));
    const at = menus.station.selectedIndex;
    const station = index.stations[at];
    const series = { ...episode.inputs, ...episode.policies[menus.policy.selectedIndex] };
    const level = (value) => episode.time.map(() => value);
    const always = (key) => series[key]?.[at] ?? level(0);
    const ifAny = (key) => series[key]?.[at].some(Boolean) && series[key][at];
    const own = (prices) => (Array.isArray(prices[0]) ? prices[at] : prices); // tariffs may differ
    // A limit far from anything exported would only flatten the curve.
    const nearsExportLimit = station.export_kw !== null && always("grid").some((kw) => -kw >= station.export_kw / 2);
    const plain = (name) => name.replace(/[&<>$]/g, (sign) => `&#${sign.charCodeAt(0)};`);
    const loads = Object.entries(episode.loads ?? {})
      .map(([key, [name, color]]) => [plain(name), ifAny(`${key}_kw`), color]);
    const panels = [
      [`${plain(index.currency)}/kWh`, [["buy price", own(episode.buy), "#555555"], ["sell price", own(episode.sell), "#AAAAAA"],
                                        ["agreed price", episode.agreed, "#000000", "dot"],
                                        ["named price", series.named?.[at], "#000000", "dot"]]],
      ["Site (kW)", [["PV", ifAny("pv"), "#E69F00"], ["demand", ifAny("demand"), "#882255"],
                     ["vehicles", station.vehicles && always("vehicles"), "#0072B2"], ...loads]],
      ["Battery (kWh)", [["stored", station.battery && always("stored"), "#009E73"]]],
      ["Peers (kW)", [["from peers", ifAny("peers"), "#CC79A7"]]],
      ["Grid (kW)", [["from the grid", always("grid"), "#332288"],
                     ["import limit", station.import_kw !== null && level(station.import_kw), "#D55E00", "dot"],
                     ["export limit", nearsExportLimit && level(-station.export_kw), "#D55E00", "dash"]]],
    ].map(([title, lines]) => [title, lines.filter((line) => line[1])]).filter(([, lines]) => lines.length);
    const layout = {
      height: 130 + 120 * panels.length,
      margin: { l: 55, r: 5, t: 30, b: 45 },
      grid: { rows: panels.length, columns: 1, ygap: 0.15 },
      hovermode: "x unified",
      hoversubplots: "axis",
      legend: { orientation: "h", yanchor: "bottom", y: 1.01 },
      xaxis: { type: "date", uirevision: menus.episode.value }, // the zoom outlasts a change of policy
    };
    const traces = panels.flatMap(([title, lines], row) => {
      const number = row ? row + 1 : "";
      layout[`yaxis${number}`] = { title: { text: title, font: { size: 12 } }, fixedrange: true, zerolinecolor: "#ccc" };
      return lines.map(([name, y, color, dash]) => (
        { name, x: episode.time, y, yaxis: `y${number}`, mode: "lines", line: { color, dash, width: 1.6, shape: "hv" } }
      ));
    });
    await Plotly.react(plot, traces, layout, { responsive: true, displayModeBar: false, typesetMath: false });
    plot.dataset.shown = Object.values(menus).map((menu) => menu.selectedIndex).join();
  }
  await draw();
})();
