{% include "common.js" %}
{% include "viewer_data.js" %}
{% include "viewer_drawing.js" %}
{% include "viewer.js" %}
