import { hash } from 'node:crypto';
import { SCRIPT } from './page-script.js';
import { STYLE } from './page-style.js';

const allowed = (source: string): string => `'sha256-${hash('sha256', source, 'base64')}'`;

/** Only the page's own script and style run, and no other site can frame it. */
export const PAGE_POLICY = `default-src 'none'; script-src ${allowed(SCRIPT)}; style-src ${allowed(STYLE)}; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'`;

/** The admin page. It is text in the package, and no file, so that it survives an app's bundler. */
export const PAGE = `<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Cache</title>
<link rel="icon" href="data:,">
<style>${STYLE}</style>
<header>
  <h1>Cache <select id="cache" aria-label="Cache" hidden></select></h1>
  <p id="summary" class="quiet">Asking the nodes…</p>
  <div id="cache-mode"></div>
</header>
<div id="notices" role="status"></div>
<p id="message" role="alert" hidden></p>
<nav>
  <a href="#methods">Methods</a><a href="#entries">Entries</a><a href="#locks">Locks</a><a href="#limits">Limits</a><a href="#nodes">Nodes</a>
</nav>
<main>
  <section data-tab="methods" hidden>
    <div id="totals" class="totals"></div>
    <figure>
      <figcaption><strong id="charted"></strong> <span class="key hit">Hits</span> <span class="key miss">Misses and bypasses</span> <span id="scale" class="quiet"></span></figcaption>
      <svg id="chart" viewBox="0 0 600 100" preserveAspectRatio="none" role="img" aria-label="Hits and misses over time"></svg>
    </figure>
    <input id="method-filter" type="search" placeholder="Filter methods" aria-label="Filter methods">
    <div id="method-table"></div>
    <h2>Latest misses</h2>
    <div id="miss-table"></div>
  </section>
  <section data-tab="entries" hidden>
    <form id="find">
      <input name="prefix" placeholder="Key starts with" aria-label="Key starts with">
      <input name="tenant" placeholder="Tenant" aria-label="Tenant">
      <button>Find</button>
      <button type="button" id="delete-found" class="danger change"></button>
    </form>
    <div id="entry-table"></div>
    <button id="more" hidden>Show more</button>
    <form id="delete" class="change">
      <select name="kind" aria-label="What to delete"><option value="tag">Tag</option><option value="key">Key</option></select>
      <input name="name" aria-label="Tag or key" placeholder="Its name" required>
      <button class="danger">Delete</button>
    </form>
  </section>
  <section data-tab="locks" hidden>
    <button data-reload>Refresh</button>
    <div id="lock-table"></div>
  </section>
  <section data-tab="limits" hidden>
    <div id="limit-modes"></div>
    <form id="find-client">
      <input name="containing" placeholder="Client or key" aria-label="Client or key">
      <button>Find</button>
    </form>
    <div id="limit-table"></div>
    <h2>Latest refusals</h2>
    <div id="refusal-table"></div>
  </section>
  <section data-tab="nodes" hidden><div id="node-table"></div></section>
</main>
<script type="module">${SCRIPT}</script>
</html>
`;
