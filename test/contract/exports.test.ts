import { readFileSync } from 'node:fs';
import ts from 'typescript';
import { expect, it } from 'vitest';

const entries = Object.entries<any>(
  JSON.parse(readFileSync('package.json', 'utf8')).exports,
).filter(([, target]) => target.import);
const program = ts.createProgram(
  entries.map(([, target]) => target.import.types),
  { module: ts.ModuleKind.NodeNext, target: ts.ScriptTarget.ESNext, types: ['node'], strict: true },
);
const ownFiles = program
  .getSourceFiles()
  .filter(({ fileName }) => !fileName.includes('node_modules'));

it('exports what the snapshot lists', async () => {
  const checker = program.getTypeChecker();
  const describe = (alias) => {
    const symbol = alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias;
    const isPublic = ({ declarations: [member] = [] }) =>
      member !== undefined &&
      !(ts.getCombinedModifierFlags(member) & ts.ModifierFlags.Private) &&
      ownFiles.includes(member.getSourceFile());
    const hasMembers = symbol.flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Interface);
    const members = hasMembers
      ? checker
          .getDeclaredTypeOfSymbol(symbol)
          .getProperties()
          .filter(isPublic as any)
      : [];
    return `  ${symbol.flags & ts.SymbolFlags.Value ? '' : 'type '}${alias.name}${members.length > 0 ? `: ${members.map(({ name }) => name).join(' ')}` : ''}`;
  };
  const lines = entries.flatMap(([path, target]) => {
    const module = checker.getSymbolAtLocation(program.getSourceFile(target.import.types));
    return [path, ...checker.getExportsOfModule(module).map(describe).sort()];
  });
  await expect(`${lines.join('\n')}\n`).toMatchFileSnapshot('exports.txt');
});

it('has declarations that compile for ES2021, and name nothing that TypeScript 5.1 lacks', () => {
  const older = ts.createProgram(program.getRootFileNames(), {
    ...program.getCompilerOptions(),
    target: ts.ScriptTarget.ES2021,
  });
  for (const { fileName } of ownFiles) {
    const file = older.getSourceFile(fileName);
    expect(older.getSemanticDiagnostics(file).map(({ messageText }) => messageText)).toEqual([]);
    // Node's own types may declare these, and so hide their use.
    expect(ts.createPrinter({ removeComments: true }).printFile(file)).not.toMatch(
      /\b(ErrorOptions|AsyncDisposable|NoInfer|Symbol\.asyncDispose)\b/,
    );
  }
});

it('has declarations that compile and hold no `any`', () => {
  const problems = ownFiles.flatMap((file) =>
    program
      .getSemanticDiagnostics(file)
      .map(
        ({ messageText }) =>
          `${file.fileName}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`,
      ),
  );
  const visit = (node) =>
    node.kind === ts.SyntaxKind.AnyKeyword
      ? void problems.push(`${node.getSourceFile().fileName}: any`)
      : ts.forEachChild(node, visit);
  ownFiles.forEach(visit);
  expect(problems).toEqual([]);
});

it('exports every type that a public signature names', () => {
  const checker = program.getTypeChecker();
  const resolve = (symbol) =>
    symbol.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const exported = new Set<any>(
    entries.flatMap(([, target]) =>
      checker
        .getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(target.import.types)))
        .map(resolve),
    ),
  );
  const missing = new Set();
  const visit = (owner) =>
    function walk(node) {
      const name = node.typeName ?? (ts.isExpressionWithTypeArguments(node) && node.expression);
      const symbol = name && resolve(checker.getSymbolAtLocation(name));
      const isOwn = ownFiles.includes(symbol?.declarations?.[0].getSourceFile());
      if (isOwn && !exported.has(symbol) && !(symbol.flags & ts.SymbolFlags.TypeParameter))
        missing.add(
          `${symbol.name} in ${owner} ${symbol.declarations[0].getSourceFile().fileName}`,
        );
      ts.forEachChild(node, walk);
    };
  for (const { name, declarations } of exported) declarations.forEach(visit(name));
  expect([...missing]).toEqual([]);
});
