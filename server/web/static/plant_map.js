// Draws a PlantMap with Plotly, for the operator's page and the report alike.
"use strict";

class PlantMap {
  static INK = "#1d2733";
  static SOFT = "#5c6977";
  static LINE = "#c9d1da";
  static LABEL_SIZE = 11;

  // Plotly reads tags and entities in its text, and a site's names must stay text.
  static text(name) {
    return String(name).replaceAll("&", "&amp;").replaceAll("<", "&lt;").replaceAll(">", "&gt;");
  }

  // onPick is given the `pick` of a clicked mark, or else its place.
  constructor(element, plan, {onPick = null, wheelZooms = false} = {}) {
    Object.assign(this, {element, plan, onPick, wheelZooms, marks: [], routes: [], view: null, drawn: false});
    this.devices = new Map(plan.devices.map((device) => [device.name, device]));
    this.roomy = plan.devices.length <= 40;
    this.crowded = plan.places.length > 400;
    this.ruler = document.createElement("canvas").getContext("2d");
    this.font = getComputedStyle(element).fontFamily;
    this.resizing = new ResizeObserver(() => this.drawn && this.draw());
    this.resizing.observe(element);
  }

  remove() {
    this.resizing.disconnect();
    Plotly.purge(this.element);
  }

  // A mark is {at, symbol, size, colour, edge, inside, ink, halo, label, strong, hover, pick}, most important first.
  // A route is {corners, colour, width, dash, hover}, the topmost first.
  show(marks, routes = []) {
    Object.assign(this, {marks, routes});
    return this.draw();
  }

  // With no points, the whole plant.
  zoomTo(points) {
    this.view = points?.length ? this.box(points, 120) : null;
    return this.draw();
  }

  box(points, least) {
    const {clientWidth: width, clientHeight: height} = this.element;
    const [x, y] = [0, 1].map((axis) => {
      const low = points.reduce((most, point) => Math.min(most, point[axis]), Infinity);
      const high = points.reduce((most, point) => Math.max(most, point[axis]), -Infinity);
      return {middle: (low + high) / 2, span: Math.max(high - low, least)};
    });
    let [across, up] = [x.span / Math.max(width - 130, 50), y.span / Math.max(height - 76, 50)];
    // A layout of our own may stretch a little to fill the space. The site's coordinates may not.
    const stretch = this.plan.to_scale ? 1 : 1.7;
    [across, up] = [Math.max(across, up / stretch), Math.max(up, across / stretch)];
    const range = ({middle}, half) => [middle - half, middle + half];
    return {x: range(x, (across * width) / 2), y: range(y, (up * height) / 2)};
  }

  async draw() {
    const {element, plan} = this;
    // A redraw in the middle of a drag would snatch the map back.
    if (element._dragging || !element.clientWidth) return;
    const view = this.view ?? this.box([...plan.places, ...plan.devices].map((each) => each.at), 1);
    const axis = (range) => ({range: [...range], visible: false});
    const layout = {
      width: element.clientWidth,
      height: element.clientHeight,
      margin: {l: 0, r: 0, t: 0, b: 0},
      paper_bgcolor: "rgba(0,0,0,0)",
      plot_bgcolor: "rgba(0,0,0,0)",
      font: {family: this.font, size: PlantMap.LABEL_SIZE, color: PlantMap.SOFT},
      hoverlabel: {bgcolor: PlantMap.INK, bordercolor: PlantMap.INK, font: {color: "#fff", size: 12}, align: "left"},
      hovermode: "closest",
      dragmode: this.wheelZooms ? "pan" : "zoom",
      showlegend: false,
      xaxis: axis(view.x),
      yaxis: axis(view.y),
      ...this.floors(view),
    };
    const config = {displayModeBar: false, scrollZoom: this.wheelZooms, doubleClick: false, showTips: false};
    await Plotly.react(element, this.traces(view), layout, config);
    if (!this.drawn) this.listen();
    this.drawn = true;
  }

  listen() {
    const {element} = this;
    element.on("plotly_relayout", () => {
      this.view = {x: [...element.layout.xaxis.range], y: [...element.layout.yaxis.range]};
      setTimeout(() => this.draw());
    });
    element.on("plotly_doubleclick", () => this.zoomTo(null));
    element.on("plotly_click", ({points}) => points[0]?.customdata && this.onPick?.(points[0].customdata));
  }

  // Smaller than one zooms in.
  zoomBy(factor) {
    const scaled = ([low, high]) => [-1, 1].map((side) => (low + high + side * factor * (high - low)) / 2);
    this.view = {x: scaled(this.element.layout.xaxis.range), y: scaled(this.element.layout.yaxis.range)};
    return this.draw();
  }

  // By shares of the view, to the right and upwards.
  pan(right, up) {
    const moved = ([low, high], share) => [low, high].map((end) => end + share * (high - low));
    this.view = {x: moved(this.element.layout.xaxis.range, right), y: moved(this.element.layout.yaxis.range, up)};
    return this.draw();
  }

  floors(view) {
    const padX = (48 * (view.x[1] - view.x[0])) / this.element.clientWidth;
    const gaps = this.plan.floors.slice(1).map((floor, below) => floor.low[1] - this.plan.floors[below].high[1]);
    const padY = Math.min(
      (27 * (view.y[1] - view.y[0])) / this.element.clientHeight, ...gaps.filter((gap) => gap > 0).map((gap) => gap * 0.42),
    );
    const left = Math.min(...this.plan.floors.map((floor) => floor.low[0]));
    const right = Math.max(...this.plan.floors.map((floor) => floor.high[0]));
    const bands = this.plan.floors.map(({name, low, high}) => ({
      name,
      x0: (this.plan.to_scale ? low[0] : left) - padX,
      x1: (this.plan.to_scale ? high[0] : right) + padX,
      y0: low[1] - padY,
      y1: high[1] + padY * 0.8,
    }));
    return {
      shapes: bands.map(({name, ...corners}) => (
        {...corners, type: "rect", layer: "below", fillcolor: "#f3f5f8", line: {width: 0}}
      )),
      annotations: bands.map(({name, x0, y1}) => ({
        text: PlantMap.text(name), x: x0, y: y1, xanchor: "left", yanchor: "top", showarrow: false,
        xshift: 3, yshift: -2, font: {size: 14, weight: 700, color: PlantMap.SOFT},
      })),
    };
  }

  traces(view) {
    const xy = (points) => ({x: points.map((point) => point?.[0]), y: points.map((point) => point?.[1])});
    const hover = (lines) => lines.filter(Boolean).map((line) => (
      PlantMap.text(line).replace(/(.{40,64}) /g, "$1<br>")
    )).join("<br>");
    const inView = ({at}) => at[0] >= view.x[0] && at[0] <= view.x[1] && at[1] >= view.y[0] && at[1] <= view.y[1];
    const taken = new Set(this.marks.map((mark) => String(mark.at)));
    const visible = this.plan.places.filter(inView);
    // From afar, a large plant is its lines.
    const places = visible.length > 400 ? [] : visible.filter((place) => !taken.has(String(place.at)));
    const marks = this.marks.toReversed();
    const ringed = marks.filter((mark) => mark.halo);
    const labels = this.labels(view, this.marks.filter(inView), places);
    const about = new Map(this.plan.places.map((place) => [String(place.at), place.about]));
    const at = (list) => xy(list.map((each) => each.at));
    return [
      {
        ...xy(this.plan.lines.flatMap((line) => [...line, null])),
        mode: "lines", hoverinfo: "skip", line: {color: this.crowded ? "#a9b4c0" : PlantMap.LINE, width: 1.2},
      },
      ...this.routes.toReversed().map((route) => ({
        ...xy(route.corners), mode: "lines", hoverinfo: "skip", name: "route",
        line: {color: route.colour, width: route.width, dash: route.dash ?? "solid"},
      })),
      {
        ...at(places), mode: "markers", hoverinfo: "text", customdata: places,
        hovertext: places.map((place) => hover([place.name, place.about])),
        marker: {symbol: "square", size: this.crowded ? 5 : 8, color: "#8794a3"},
      },
      {
        ...at(ringed), mode: "markers", hoverinfo: "skip",
        marker: {size: ringed.map((mark) => mark.halo), color: "rgba(31,111,139,0.14)", opacity: 1, line: {width: 0}},
      },
      {
        ...at(marks), mode: "markers+text", hoverinfo: "text", name: "marks",
        customdata: marks.map((mark) => mark.pick ?? {at: mark.at}),
        hovertext: marks.map((mark) => hover([...mark.hover, about.get(String(mark.at))])),
        // Plotly drops an empty text's element, and does not bring it back when the text returns.
        text: marks.map((mark) => PlantMap.text(mark.inside || "\u00a0")),
        textfont: {size: 11, weight: 700, color: marks.map((mark) => mark.ink ?? "#fff")},
        marker: {
          symbol: marks.map((mark) => mark.symbol ?? "circle"),
          size: marks.map((mark) => mark.size),
          color: marks.map((mark) => mark.colour),
          opacity: 1,
          line: {width: 1.3, color: marks.map((mark) => mark.edge ?? "#fff")},
        },
      },
      {
        ...at(labels), mode: "text", hoverinfo: "skip", name: "labels",
        text: labels.map((label) => PlantMap.text(label.words)),
        textfont: {
          color: labels.map((label) => (label.strong ? PlantMap.INK : PlantMap.SOFT)),
          weight: labels.map((label) => (label.strong ? 700 : 400)),
          shadow: "1px 1px 1px #fff, -1px -1px 1px #fff, 1px -1px 1px #fff, -1px 1px 1px #fff",
        },
      },
    ];
  }

  // As many names as fit without covering each other or a mark, the most important first.
  labels(view, marks, places) {
    const {clientWidth, clientHeight} = this.element;
    const [perX, perY] = [clientWidth / (view.x[1] - view.x[0]), clientHeight / (view.y[1] - view.y[0])];
    const pixels = (at) => [(at[0] - view.x[0]) * perX, (at[1] - view.y[0]) * perY];
    const named = places.length > 150 ? [] : places.map(({at, name}) => ({at, label: name, size: 8}));
    const wanted = [...marks.filter((mark) => mark.label), ...named].slice(0, 300);
    const boxes = [...marks.slice(0, 300), ...named].map(({at, size}) => [...pixels(at), size / 2, size / 2]);
    const isFree = ([x, y, w, h]) => x > w && x < clientWidth - w
      && !boxes.some((box) => Math.abs(box[0] - x) < box[2] + w && Math.abs(box[1] - y) < box[3] + h);
    const stretches = this.routes.flatMap(({corners}) => corners.slice(1).map((to, from) => [corners[from], to].map(pixels)));
    const isOffRoute = ([x, y, w, h]) => !stretches.some(([[x0, y0], [x1, y1]]) => (
      Math.abs(x0 + x1 - 2 * x) < Math.abs(x1 - x0) + 2 * w && Math.abs(y0 + y1 - 2 * y) < Math.abs(y1 - y0) + 2 * h
      && Math.abs((x - x0) * (y1 - y0) - (y - y0) * (x1 - x0)) < w * Math.abs(y1 - y0) + h * Math.abs(x1 - x0)
    ));
    return wanted.flatMap(({at, label, size, strong}) => {
      const words = label.length > 34 ? `${label.slice(0, 16)}…${label.slice(-17)}` : label;
      this.ruler.font = `${strong ? 700 : 400} ${PlantMap.LABEL_SIZE}px ${this.font}`;
      const [x, y] = pixels(at);
      const [w, h, gap] = [this.ruler.measureText(words).width / 2 + 1, 6, size / 2 + 3];
      const spots = [[x, y - gap - h], [x, y + gap + h], [x + gap + w, y], [x - gap - w, y]];
      spots.push(...[[1, -1], [-1, -1], [1, 1], [-1, 1]].map(([right, up]) => [x + right * (w + 5), y + up * (gap + h)]));
      const free = spots.filter((each) => isFree([...each, w, h]));
      const spot = free.find((each) => isOffRoute([...each, w, h])) ?? free[0] ?? (strong ? spots[0] : null);
      if (!spot) return [];
      boxes.push([...spot, w, h]);
      return [{at: [view.x[0] + spot[0] / perX, view.y[0] + spot[1] / perY], words, strong}];
    });
  }
}
