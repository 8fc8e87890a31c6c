// Browsers refuse a Worker to a page opened as a file. The theme's search needs one, so there it runs in a hidden frame.
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    constructor(address) {
      super();
      const frame = Object.assign(document.createElement("iframe"), { hidden: true });
      const inside = document.body.appendChild(frame).contentWindow;
      inside.postMessage = (data) => this.dispatchEvent(new MessageEvent("message", { data }));
      inside.importScripts = async () => {}; // English needs no further scripts
      const script = Object.assign(inside.document.createElement("script"), { src: address });
      this.ready = new Promise((resolve) => script.addEventListener("load", () => resolve(inside)));
      inside.document.head.appendChild(script);
    }

    postMessage(data) {
      this.ready.then((inside) => inside.dispatchEvent(new inside.MessageEvent("message", { data })));
    }
  };
}
