import js from "@eslint/js";
import globals from "globals";

const STORE = "distgini/report/page/store.js";
const SERVER = "distgini/labelling/page/server.js";

// Node tests these modules. They get none of the browser's globals, so `no-undef` refuses any use of the DOM.
const WITHOUT_DOM = [
  STORE,
  SERVER,
  "distgini/report/page/browser_storage.js",
  "distgini/report/page/earlier_reports.js",
  "distgini/report/page/labels_csv.js",
  "distgini/report/page/editors/class_names.js",
  "distgini/report/page/editors/region_labels.js",
  "distgini/report/page/editors/region_edit.js",
  "distgini/report/page/editors/box_geometry.js",
  "distgini/report/page/editors/box_names.js",
  "distgini/report/page/editors/text_ranges.js",
];

// These are the forms of import and export that distgini/report/scripts.py cannot put into a page.
const CANNOT_BE_INLINED = [
  "ImportDeclaration[specifiers.length=0]",
  "ImportDeclaration[source.value=/^[^.]/]",
  "ImportDefaultSpecifier",
  "ImportNamespaceSpecifier",
  "ImportExpression",
  "ExportAllDeclaration",
  "ExportDefaultDeclaration",
  "ExportNamedDeclaration[declaration=null]",
  "ExportNamedDeclaration[declaration.kind='let']",
  "ExportNamedDeclaration > VariableDeclaration > VariableDeclarator[id.type!='Identifier']",
].map((selector) => ({ selector, message: "distgini/report/scripts.py cannot inline this form." }));

export default [
  js.configs.recommended,
  {
    rules: {
      curly: "error",
      eqeqeq: "error",
      "no-multi-assign": "error",
      "no-nested-ternary": "error",
      "no-return-assign": ["error", "always"],
      "no-sequences": ["error", { allowInParentheses: false }],
      "no-unused-expressions": "error",
      "no-var": "error",
      "one-var": ["error", "never"],
      "prefer-const": "error",
    },
  },
  {
    files: ["distgini/**/*.js"],
    rules: { "no-restricted-syntax": ["error", ...CANNOT_BE_INLINED] },
  },
  {
    files: ["distgini/**/*.js"],
    ignores: WITHOUT_DOM,
    languageOptions: { globals: globals.browser },
  },
  {
    files: WITHOUT_DOM,
    rules: {
      "no-restricted-globals": ["error", "globalThis"],
      "no-restricted-imports": [
        "error",
        {
          patterns: [
            {
              regex: "^(?!.*/(store|region_labels)\\.js$)",
              message: "This module must stay free of the DOM.",
            },
          ],
        },
      ],
    },
  },
  {
    files: [SERVER],
    languageOptions: { globals: { AbortSignal: "readonly", fetch: "readonly", URL: "readonly" } },
  },
  {
    files: ["tests/**/*.js"],
    languageOptions: { globals: globals.node },
  },
];
