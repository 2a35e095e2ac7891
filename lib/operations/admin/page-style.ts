/** The admin page's style. On a narrow screen, each row of a table becomes a card. */
export const STYLE = `
:root { color-scheme: light dark; --text: #1c2330; --quiet: #5d6879; --back: #fff; --panel: #f4f6f9; --line: #dce1e8;
  --hit: #1f7a5a; --miss: #d9822b; --accent: #2457c5; --danger: #b42318; --warn: #fff3d6; }
@media (prefers-color-scheme: dark) {
  :root { --text: #e4e8ee; --quiet: #9aa5b5; --back: #12161c; --panel: #1b212a; --line: #2e3743;
    --hit: #4cc297; --miss: #e9a15a; --accent: #8fb0f7; --danger: #f4897f; --warn: #3d3217; }
}
* { box-sizing: border-box; }
[hidden], .read-only .change { display: none !important; }
body { margin: 0 auto; padding: 1rem 1.25rem 3rem; max-width: 84rem; font: 14px/1.45 system-ui, sans-serif; color: var(--text); background: var(--back); }
header, form, .modes { display: flex; flex-wrap: wrap; align-items: center; gap: .5rem; }
header { gap: .25rem 1rem; }
header p { flex: 1 1 12rem; margin: 0; overflow-wrap: anywhere; }
h1 { margin: 0; font-size: 1.4rem; }
h2 { margin: 1.75rem 0 .25rem; font-size: 1.05rem; }
.quiet { color: var(--quiet); }
#notices p, #message { margin: .6rem 0 0; padding: .5rem .75rem; border-radius: 6px; background: var(--warn); overflow-wrap: anywhere; }
#message { position: sticky; top: .5rem; z-index: 1; background: var(--panel); border: 1px solid var(--line); }
#message.failed, .wrong { color: var(--danger); }
nav { display: flex; overflow-x: auto; margin: .75rem 0 1rem; border-bottom: 1px solid var(--line); }
nav a { padding: .5rem .7rem; color: var(--quiet); text-decoration: none; }
nav a[aria-current] { color: var(--text); font-weight: 600; box-shadow: 0 2px var(--accent); }
button, input, select { padding: .35rem .6rem; border: 1px solid var(--line); border-radius: 6px; font: inherit; color: inherit; background: var(--back); max-width: 100%; }
button { cursor: pointer; background: var(--panel); }
button:disabled { cursor: default; }
button.danger { color: var(--danger); }
button.link { padding: 0; border: 0; color: var(--accent); background: none; text-align: left; overflow-wrap: anywhere; }
button[aria-pressed=true]:not(.link) { color: var(--back); background: var(--text); }
button.link[aria-pressed=true] { font-weight: 700; }
td button:not(.link), td select { padding: .1rem .4rem; }
select.changed { background: var(--warn); }
form, .modes { margin: .5rem 0; }
.totals { display: grid; grid-template-columns: repeat(auto-fit, minmax(8rem, 1fr)); gap: .6rem; }
.totals div, figure { padding: .6rem .8rem; border-radius: 8px; background: var(--panel); }
.totals strong { display: block; font-size: 1.35rem; }
figure { margin: .6rem 0 1rem; }
figcaption { display: flex; flex-wrap: wrap; gap: .1rem 1rem; overflow-wrap: anywhere; }
svg { display: block; width: 100%; height: 7rem; margin-top: .4rem; border-bottom: 1px solid var(--line); }
.key::before { content: ''; display: inline-block; width: .7em; height: .7em; margin-right: .35em; background: var(--color); }
.hit { --color: var(--hit); }
.miss { --color: var(--miss); }
rect { fill: var(--color); }
table { width: 100%; margin-top: .5rem; border-collapse: collapse; }
th, td { padding: .35rem .5rem; border-bottom: 1px solid var(--line); text-align: left; vertical-align: baseline; }
#method-table { max-height: 70vh; overflow-y: auto; }
th { position: sticky; top: 0; background: var(--back); color: var(--quiet); font-weight: 500; white-space: nowrap; }
td.text { min-width: 7rem; overflow-wrap: anywhere; unicode-bidi: plaintext; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
@media (max-width: 900px) {
  body { padding-inline: .75rem; }
  nav a { padding-inline: .5rem; }
  thead, td:empty { display: none; }
  tr { display: grid; grid-template-columns: repeat(auto-fill, minmax(5rem, 1fr)); gap: .2rem .5rem; padding: .6rem 0; border-bottom: 1px solid var(--line); }
  td, td.number, td.text { min-width: 0; padding: 0; border: 0; text-align: left; }
  td.text { grid-column: 1 / -1; }
  td::before { content: attr(data-heading); display: block; color: var(--quiet); font-size: .8em; }
}
`;
