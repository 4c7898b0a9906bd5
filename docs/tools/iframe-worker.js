// Search runs in a worker, which browsers refuse to a page opened from a folder. There it runs in a hidden frame.
// Unless a polyfill has "iframe-worker" in its name, Zensical has every page fetch one from the network.
if (location.protocol === "file:") {
  window.Worker = class {
    constructor(url) {
      this.frame = document.body.appendChild(Object.assign(document.createElement("iframe"), { hidden: true }));
      const inner = this.frame.contentWindow;
      inner.postMessage = (data) => this.onmessage?.({ data });
      this.started = new Promise((onload) => {
        inner.document.head.append(Object.assign(inner.document.createElement("script"), { src: url, onload }));
      });
    }

    postMessage(message) {
      const data = structuredClone(message);
      this.started.then(() => this.frame.contentWindow?.dispatchEvent(new MessageEvent("message", { data })));
    }

    terminate() {
      this.frame.remove();
    }
  };
}
