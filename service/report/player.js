const frames = [...document.querySelectorAll("#frames img")];
const [slider, play, label] = ["frame", "play", "frame-label"].map((id) => document.getElementById(id));
let timer = null;

function show(number) {
  slider.value = number;
  frames.forEach((frame, each) => (frame.hidden = each !== number));
  label.textContent = slider.ariaValueText = frames[number].dataset.span;
}

slider.oninput = () => show(slider.valueAsNumber);
play.onclick = () => {
  clearInterval(timer);
  timer = timer ? null : setInterval(() => show((slider.valueAsNumber + 1) % frames.length), 700);
  play.textContent = timer ? "Pause" : "Play";
};
show(0);
