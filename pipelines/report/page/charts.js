// Draws each chart that is not folded away, again when its width changes, and for print.
(() => {
  const axis = {
    automargin: true,
    fixedrange: true,
    gridcolor: "#e9edf0",
    zerolinecolor: "#566573",
    ticklabelstandoff: 5,
    title: { standoff: 10, font: { size: 12 } },
  };
  const style = {
    font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#33414d" },
    margin: { l: 8, r: 16, t: 8, b: 8 },
    legend: { orientation: "h", x: 0, y: 1.01, yanchor: "bottom", traceorder: "normal" },
    hoverlabel: { namelength: -1 },
    dragmode: false,
    xaxis: axis,
    yaxis: axis,
  };
  const charts = [...document.querySelectorAll(".chart")];
  const drawnWidths = new Map();

  function draw(chart) {
    const width = chart.clientWidth;
    if (chart.closest("details:not([open])") || !width || drawnWidths.get(chart) === width) return;
    drawnWidths.set(chart, width);
    const { data, layout } = JSON.parse(chart.nextElementSibling.textContent);
    Plotly.newPlot(chart, data, { ...layout, width, template: { layout: style } }, { displayModeBar: false });
  }
  const drawAll = () => charts.forEach(draw);

  let openedForPrint = [];
  addEventListener("beforeprint", () => {
    openedForPrint = [...document.querySelectorAll("section > details:not([open])")];
    openedForPrint.forEach((fold) => (fold.open = true));
    document.body.classList.add("printing");
    drawAll();
  });
  addEventListener("afterprint", () => {
    openedForPrint.forEach((fold) => (fold.open = false));
    document.body.classList.remove("printing");
    drawAll();
  });
  addEventListener("resize", drawAll);
  document.addEventListener("toggle", drawAll, true);
  drawAll();
})();
