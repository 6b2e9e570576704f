// The buttons are listed because plotly's default set includes one that uploads the figure.
const config = {
  displaylogo: false,
  modeBarButtons: [["zoom2d", "pan2d", "autoScale2d", "resetScale2d", "toImage"]],
};

// A script element of type text/plain holds deflated text in base 64.
function readScriptText(script) {
  if (script.type !== "text/plain") return script.textContent;
  const bytes = Uint8Array.from(atob(script.textContent), (character) => character.charCodeAt(0));
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Response(stream).text();
}

async function drawFigure(element) {
  const { data, layout } = JSON.parse(await readScriptText(element.querySelector("script")));
  element.replaceChildren();
  await Plotly.newPlot(element, data, layout, config);
}

(async () => {
  const plotly = document.createElement("script");
  plotly.textContent = await readScriptText(document.getElementById("plotly"));
  document.head.append(plotly);
  await Promise.all(Array.from(document.querySelectorAll("figure"), drawFigure));
  document.body.classList.add("drawn");
})();
